"""The RANS studies as a model: fields, closure and flow solver joined."""
