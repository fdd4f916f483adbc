"""`msseg view`: a page of a folder's results that opens from the file.

Such a page may show the images beside it but not read their pixels. It may load scripts, so all
that it computes with comes as one script a result. `page/` holds its HTML, CSS and JavaScript.
"""
