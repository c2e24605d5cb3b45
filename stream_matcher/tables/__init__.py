"""Files as people really save them: encodings, tables, ids, numbers and dates."""
