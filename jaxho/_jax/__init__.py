"""All that leans on the internals of JAX: tracing, fingerprints and the interpreters of jaxprs."""
