"""What is told of results: the answer in sentences, tables, and the page. All come from results.nc alone."""
