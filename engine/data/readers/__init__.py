"""One reader per family of formats. Each gives raw columns, and `assembly` types them alike."""
