name: msseg
display_name: msseg
contributions:
  commands:
    - id: msseg.read
      title: Open an msseg result
      python_name: msseg.viewers.napari_reader:get_reader
    - id: msseg.segment
      title: Segment
      python_name: msseg.viewers.napari_widget:SegmentWidget
  readers:
    - command: msseg.read
      filename_patterns: ["*.json", "*.labels.tif"]
      accepts_directories: false
  widgets:
    - command: msseg.segment
      display_name: Segment
