name: shifted_source_filter
