"""Files in and out: traces, site tables and saved runs."""
