"""From a call's arguments to a `Request`: merged, checked and spanned. Nothing here imports JAX."""
