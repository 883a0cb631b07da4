"""The built-in solver for any solved case: finite volumes for the change of its flow."""
