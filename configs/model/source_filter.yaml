name: source_filter
