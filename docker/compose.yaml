# A scheduler and a worker for each GPU of this box. No port is published: a scheduler runs whatever it is sent.
#   docker compose -f docker/compose.yaml run --rm price price book.csv --scheduler tcp://scheduler:8786
x-image: &image
  image: gpupricer:gpu
  build: {context: .., dockerfile: docker/Dockerfile, target: gpu}

services:
  scheduler:
    <<: *image
    entrypoint: [dask, scheduler, --no-dashboard]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('localhost', 8786))"]
      interval: 2s
      retries: 30
  workers:
    <<: *image
    entrypoint: [dask, cuda, worker, "tcp://scheduler:8786", --no-dashboard]
    depends_on: {scheduler: {condition: service_healthy}}
    volumes: ["kernels:/cache"]
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]
  price:
    <<: *image
    profiles: [client]
    depends_on: [workers]
    volumes: ["${BOOKS:-../examples}:/data"]

volumes:
  kernels:
