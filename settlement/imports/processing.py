"""Reading an upload's file, to preview it or to import it."""
