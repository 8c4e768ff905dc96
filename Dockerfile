# An image for scheduled jobs. See docs/scheduling.md.
FROM python:3.12-slim
COPY . /src
RUN pip install --no-cache-dir /src && rm -r /src && useradd --create-home flame
USER flame
WORKDIR /home/flame
ENTRYPOINT ["flame-db"]
