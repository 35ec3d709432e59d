# A slewing ring that turns for ever. The encoder's pinion has 17 teeth, and the ring 143.
#
# Point the jib at your reference, then:   encoderd send -c slewing-ring.yaml slew zero
# Or, at a known bearing:                  encoderd send -c slewing-ring.yaml slew preset 90
#
# The encoder's 4,096 turns are no whole number of turns of the ring, so the gateway counts
# its overflows. Keep the state folder: it holds that count.
name: slewing-crane
buses:
  - name: rs485
    port: /dev/ttyUSB0
    encoders:
      - name: slew
        driver: blue-modbus
        address: 2
        gear: "143:17"      # teeth of the ring : teeth of the pinion; 8.41 would drift
        modulo: 360         # the position runs from 0 to below 360, and starts again
        require_calibration: true    # not `good` until the zero is set, or if it is lost
        # limits: {min: 350, max: 200}    # the permitted sector, which may include 0
