"""The one solver, on a flat real problem. It knows no plug-in, and not how it is driven."""
