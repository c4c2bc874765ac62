"""A file for each reduction."""
