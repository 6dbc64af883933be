# Airflow with a GPU worker, MLflow and PostgreSQL. See docs/operations.md for the variables.
name: nextpoi

x-image: &image
  build: { context: .., dockerfile: infra/Dockerfile }
  image: nextpoi
  pull_policy: build
  restart: unless-stopped
  volumes: ["data:/data", "${LANDING:?the folder of dumps}:/landing:ro"]
  depends_on:
    migrate: { condition: service_completed_successfully }
  environment:
    AIRFLOW__API__BASE_URL: http://127.0.0.1:8080
    AIRFLOW__API__SECRET_KEY: ${AIRFLOW_SECRET:?a long random text}
    AIRFLOW__API_AUTH__JWT_SECRET: ${AIRFLOW_SECRET:?a long random text}
    AIRFLOW__CELERY__BROKER_URL: redis://redis:6379/0
    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
    AIRFLOW__CORE__EXECUTOR: CeleryExecutor
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg2://nextpoi:${POSTGRES_PASSWORD:?a random password}@postgres/airflow
    MLFLOW_BACKEND_STORE_URI: postgresql+psycopg2://nextpoi:${POSTGRES_PASSWORD:?a random password}@postgres/mlflow
    MLFLOW_SERVER_ALLOWED_HOSTS: mlflow:5001,127.0.0.1:5001,localhost:5001
    MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
    NEXTPOI_INPUT: /landing
    NEXTPOI_STORE: /data/store
    NEXTPOI_TRACKING__URI: http://mlflow:5001
    NEXTPOI_TRACKING__UI_URL: http://127.0.0.1:5001
    # Passed on from the shell, where they are set.
    NEXTPOI_PUBLISH:
    NEXTPOI_NOTIFY__URLS:
    NEXTPOI_ICEBERG__URI:
    AWS_ENDPOINT_URL:
    AWS_ENDPOINT_URL_S3:
    AWS_DEFAULT_REGION:
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: nextpoi
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?a random password}
    configs: [{ source: databases, target: /docker-entrypoint-initdb.d/databases.sql }]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck: { test: [CMD, pg_isready, -h, 127.0.0.1], interval: 5s, retries: 20 }
  redis:
    image: redis:7
    restart: unless-stopped
  migrate:
    <<: *image
    command: [migrate]
    restart: "no"
    depends_on:
      postgres: { condition: service_healthy }
      redis: { condition: service_started }
  mlflow: { <<: *image, command: [mlflow], ports: ["127.0.0.1:5001:5001"] }
  api-server: { <<: *image, command: [api-server], ports: ["127.0.0.1:8080:8080"] }
  dag-processor: { <<: *image, command: [dag-processor] }
  scheduler: { <<: *image, command: [scheduler] }
  worker: { <<: *image, command: [worker] }
  gpu-worker:
    <<: *image
    command: [gpu-worker]
    shm_size: 2gb  # NCCL's processes talk through shared memory, of which Docker gives 64 MB.
    deploy:
      resources:
        reservations:
          devices: [{ driver: nvidia, count: all, capabilities: [gpu] }]

configs:
  databases: { content: "CREATE DATABASE airflow; CREATE DATABASE mlflow;" }

volumes: { data: {}, postgres: {} }
