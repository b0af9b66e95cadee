def figures(results, study):
    return []
