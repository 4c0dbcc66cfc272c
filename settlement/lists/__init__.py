"""The lists that both the API and the dashboard show, each declared once as a `Listing`.

`listing`, `filters`, `paging` and `csv_export` are the shared parts. Every other module holds the
lists of one subject.
"""
