"""Reading claims files as people save them."""
