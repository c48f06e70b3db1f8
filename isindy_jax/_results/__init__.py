"""`Fit`: its text, warnings, score, bootstrap and saved form."""
