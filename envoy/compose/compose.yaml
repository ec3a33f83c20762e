# Limen with its own Envoy in front of one app. Fill in limen.yaml, set IDP_CLIENT_SECRET, then:
#
#   docker compose up --build
services:
  limen:
    build: { context: ../.., target: standalone }
    init: true
    read_only: true
    tmpfs: [/tmp]
    ports: ["8443:8443"]
    environment:
      IDP_CLIENT_SECRET: ${IDP_CLIENT_SECRET:?Set it to the secret of your OAuth client}
    volumes:
      - ./limen.yaml:/etc/limen/config.yaml:ro
      - limen-data:/var/lib/limen

  app:
    image: traefik/whoami

volumes:
  limen-data:
