"""A request, checked before any sampling."""
