"""The series that /metrics shows, one module for each subject."""
