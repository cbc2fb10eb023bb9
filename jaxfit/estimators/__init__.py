"""The fitting methods, and `fit`, which runs any of them."""
