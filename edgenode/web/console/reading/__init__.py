"""The radiologist's pages: worklist, viewer and report editor."""
