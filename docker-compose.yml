# A Postgres to try flame_db on, reachable from this machine only:
#   export PGPASSWORD=choose-one
#   docker compose up --wait postgres
#   flame-db demo postgresql://flame@127.0.0.1:5432/flame
services:
  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: flame
      POSTGRES_DB: flame
      POSTGRES_PASSWORD: ${PGPASSWORD:?set PGPASSWORD to a password of your choice}
    ports:
      - "127.0.0.1:5432:5432"
    volumes:
      - postgres-data:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "flame"]
      interval: 2s
      retries: 30

volumes:
  postgres-data:
