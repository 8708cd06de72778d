"""From any container to typed columns, read alike in every group and in later rows."""
