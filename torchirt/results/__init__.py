"""Fits, and everything computed or drawn from them."""
