"""What can be done with any label map: pieces, hierarchies, measures, outlines and scores."""
