"""The report's clusters, from which regions and segments start as well."""
