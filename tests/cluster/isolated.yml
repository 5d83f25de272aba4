# Laid over docker-compose.yml by the tests: no port is published, and the network leads nowhere else.
services:
  postgres:
    ports: !reset []
  prefect-server:
    ports: !reset []

networks:
  default:
    internal: true
