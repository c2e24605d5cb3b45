"""The files that can hold a table: delimited text, workbooks, JSON Lines and Parquet."""
