"""From users' files to traces and sites."""
