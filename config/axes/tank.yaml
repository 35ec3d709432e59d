# A float in a tank that widens towards the top, so the litres are not in proportion to the turns.
#
# With the tank empty:      encoderd send -c tank.yaml tank zero
# Or, at a known content:   encoderd send -c tank.yaml tank preset 800
#
# To make the table, run without it, fill the tank in known steps, and note each position.
name: tank-farm
buses:
  - name: rs485
    port: /dev/ttyUSB0
    encoders:
      - name: tank
        driver: blue-modbus
        address: 5
        per_turn: 500       # mm of level for one turn of the float's pulley
        unit: l             # the unit of what is published
        require_calibration: true    # not `good` until the zero is set, or if it is lost
        linearize:          # [mm of level, litres]; both columns must rise
          - [0, 0]
          - [1000, 800]
          - [3000, 4800]
