"""The objects that users hold: Study, Run and Archive."""
