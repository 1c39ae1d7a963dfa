"""All that the service offers over HTTP."""
