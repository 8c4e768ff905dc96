-- Postgres's bulk load, from lines of values between tabs.
COPY {{ table }} FROM STDIN (ENCODING 'UTF8')
