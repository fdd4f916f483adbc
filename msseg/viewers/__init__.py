"""Two ways to look at results: the web page of `msseg view`, and the napari plugin.

The page opens from a file, with no server. Such a page may show the images beside it but not read
their pixels. It may load scripts, so each result's arrays come as a script. `page/` holds the HTML,
CSS and JavaScript.
"""
