"""Asking the store and the topics, with one scan and one cache for every route and page."""
