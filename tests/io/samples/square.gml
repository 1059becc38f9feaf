# Four cities. Two share a label, one edge is doubled, one has no speed, and one is a loop.
Creator "torchnum tests"
graph [
  label "Square"
  node [ id 0 label "Z&#252;rich" Longitude 8.54 Latitude 47.37 ]
  node [ id 1 label "Bern & Thun" Longitude 7.45 Latitude 46.95 ]
  node [ id 2 label "None" ]
  node [
    id 3
    label "None"
    graphics [ x 6.14 y 46.2 ]
  ]
  edge [ source 0 target 1 LinkSpeed "10" LinkSpeedUnits "G" LinkSpeedRaw 10000000000.0 ]
  edge [ source 1 target 0 LinkSpeed "2.5" LinkSpeedUnits "G" LinkSpeedRaw 2.5E9 ]
  edge [ source 1 target 2 LinkSpeed "155" LinkSpeedUnits "M" LinkSpeedRaw 155000000.0 ]
  edge [ source 2 target 3 LinkLabel "dark [fibre] #2" ]
  edge [ source 3 target 3 ]
]
