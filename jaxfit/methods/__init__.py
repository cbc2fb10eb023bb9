"""Methods of fitting, each with its helpers beside it."""
