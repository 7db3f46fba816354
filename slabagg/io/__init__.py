"""Tables in; Parquet, results and models out."""
