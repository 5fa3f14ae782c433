"""Reproduces the papers' tables and figures through the public interface of malliax."""
