# One image for every service. On Linux, PyPI's torch brings its CUDA libraries.
# Triton needs the C compiler to build the cell's kernels for a GPU.
FROM python:3.11-slim-bookworm

RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/nextpoi
COPY requirements.txt .
RUN pip install --no-cache-dir -r requirements.txt "apache-airflow-providers-celery" "redis"
COPY pyproject.toml README.md ./
COPY dags dags
COPY expectations expectations
COPY infra infra
COPY models models
COPY pipelines pipelines
RUN pip install --no-deps --editable . \
    && useradd --create-home nextpoi \
    && install -d -o nextpoi /data

USER nextpoi
WORKDIR /data
ENV PYTHONPATH=/opt/nextpoi \
    NUMBA_CACHE_DIR=/data/numba \
    AIRFLOW_HOME=/data/airflow \
    AIRFLOW__CORE__DAGS_FOLDER=/opt/nextpoi/dags \
    AIRFLOW__CORE__LOAD_EXAMPLES=false
ENTRYPOINT ["python", "-m", "infra.components"]
