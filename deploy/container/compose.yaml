# DASTARD=daq-host BANKS=/data/banks docker compose up --build
# BANKS holds current.bank. To reload: docker compose exec serve tangentd ctl reload
name: tangentd

x-common: &common
  image: tangentd:0.3.0
  user: "10001"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  serve:
    <<: *common
    build:
      context: ../..
      dockerfile: deploy/container/Dockerfile
    depends_on: [record]  # so that the recorder is stopped last
    # The control socket is open to these containers alone: its port is not published.
    command:
      - serve
      - --bank=/banks/current.bank
      - --dastard=${DASTARD:?set DASTARD to the readout host}
      - --publish=tcp://0.0.0.0:5600
      - --control=tcp://0.0.0.0:5601
      - --control-open
      - --metrics=0.0.0.0:5603
    volumes: ["${BANKS:?set BANKS to the folder of banks}:/banks:ro", "cache:/cache"]
    ports: ["127.0.0.1:5600:5600", "127.0.0.1:5603:5603"]
    healthcheck:
      test: [CMD, tangentd, ctl, status]
      interval: 30s
      timeout: 10s
      start_period: 15s
    stop_grace_period: 30s

  view:
    <<: *common
    depends_on: [serve]
    command: [view, "--events=tcp://serve:5600", "--http=0.0.0.0:5602"]
    ports: ["127.0.0.1:5602:5602"]
    environment: {STATE_DIRECTORY: /state}
    volumes: ["view:/state"]

  # Start it with --profile epics. Channel Access finds servers by address, so it uses the host's network.
  ioc:
    <<: *common
    profiles: [epics]
    depends_on: [serve]
    network_mode: host
    command: [ioc, "--prefix=${PREFIX:-TES:}", "--listen=${IOC_ADDRESS:-127.0.0.1}"]
    environment: {STATE_DIRECTORY: /state}
    volumes: ["view:/state"]

  record:
    <<: *common
    command: [record, "--events=tcp://serve:5600", "--control=tcp://serve:5601", --output=/events]
    volumes: ["events:/events"]
    stop_grace_period: 1m

volumes:
  cache:
  events:
  view:
