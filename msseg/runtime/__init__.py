"""How the numeric code runs: compilation, vector lanes and threads. No mathematics."""
