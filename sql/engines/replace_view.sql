CREATE OR REPLACE VIEW {{ view }} AS
{{ select.text }}
