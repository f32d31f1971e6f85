# Set the zone in config/dnsbl.toml, then: docker compose up --build --detach
x-dnsbl: &dnsbl
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  # So that access lists and rate limits see the clients' own addresses.
  network_mode: host
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ./config:/etc/dnsbl:ro
    - state:/var/lib/dnsbl

services:
  server:
    <<: *dnsbl
    command: [serve]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9153/healthz')"]
      interval: 30s
      start_period: 1m

  monitor:
    <<: *dnsbl
    command: [monitor]
    group_add: ["4"]  # adm, which may read the mail log on Debian
    volumes:
      - ./config:/etc/dnsbl:ro
      - state:/var/lib/dnsbl
      - /var/log:/var/log:ro  # the directory, so that rotation is seen
      - /etc/localtime:/etc/localtime:ro  # syslog's time stamps may have no zone

  web:
    <<: *dnsbl
    command: [web]

volumes:
  state:
