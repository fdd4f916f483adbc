"""What `import msseg` offers. Each function checks its arguments, then delegates."""
