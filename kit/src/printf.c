/* printf(9) and panic(9). The host's printf does each conversion but %b and %D. */
#include "private.h"

#define LINE_SIZE 1024

/* Output that counts the bytes that did not fit, as snprintf() does. */
struct output {
	char *to;
	size_t size, len;
};

static void
put(struct output *out, const char *fmt, ...)
{
	size_t used = MIN(out->len, out->size);
	va_list ap;

	va_start(ap, fmt);
	int len = (vsnprintf)(used < out->size ? out->to + used : NULL, out->size - used, fmt, ap);
	va_end(ap);
	out->len += (size_t)MAX(len, 0);
}

/* `names` is a base, and then for each bit its number, counting from 1, and its name. */
static void
put_bits(struct output *out, u_int value, const char *names)
{
	const char *separator = "<";

	put(out, *names == 8 ? "%o" : *names == 10 ? "%u" : "%x", value);
	for (names++; *names != '\0';) {
		int bit = *names++, len = 0;

		while (names[len] > ' ')
			len++;
		if ((value >> ((bit - 1) & 31) & 1) != 0) {
			put(out, "%s%.*s", separator, len, names);
			separator = ",";
		}
		names += len;
	}
	if (*separator == ',')
		put(out, ">");
}

static void
put_bytes(struct output *out, int count, const u_char *bytes, const char *separator)
{
	for (int i = 0; i < count; i++)
		put(out, "%s%02x", i == 0 ? "" : separator, bytes[i]);
}

/* `spec` is one conversion, with no asterisk in it. */
static void
convert(struct output *out, const char *spec, va_list *ap)
{
	char letter = spec[strlen(spec) - 1];

	if (letter == 'b') {
		u_int value = va_arg(*ap, u_int);

		put_bits(out, value, va_arg(*ap, const char *));
	} else if (letter == 'D') {
		const u_char *bytes = va_arg(*ap, const u_char *);

		put_bytes(out, spec[1] == 'D' ? 16 : atoi(spec + 1), bytes, va_arg(*ap, const char *));
	} else if (strchr("sp", letter) != NULL) {
		put(out, spec, va_arg(*ap, const void *));
	} else if (strchr("aAeEfFgG", letter) != NULL) {
		put(out, spec, va_arg(*ap, double));
	} else if (strchr("cdiouxX", letter) == NULL) {
		put(out, "%s", letter == '%' ? "%" : spec);
	} else if (strstr(spec, "ll") != NULL || strpbrk(spec, "jq") != NULL) {
		put(out, spec, va_arg(*ap, long long));
	} else if (strpbrk(spec, "ltz") != NULL) {
		put(out, spec, va_arg(*ap, long));
	} else {
		put(out, spec, va_arg(*ap, int));
	}
}

static int
format(char *to, size_t size, const char *fmt, va_list arguments)
{
	struct output out = { to, size, 0 };
	va_list ap;

	va_copy(ap, arguments);
	for (;;) {
		size_t plain = strcspn(fmt, "%");
		char text[64];
		struct output spec = { text, sizeof(text), 0 };

		put(&out, "%.*s", (int)plain, fmt);
		fmt += plain;
		if (*fmt == '\0')
			break;
		const char *end = fmt + 1 + strspn(fmt + 1, "#-+ .*0123456789hjlqtz");
		for (; fmt <= end && *fmt != '\0'; fmt++)
			put(&spec, *fmt == '*' ? "%d" : "%c", *fmt == '*' ? va_arg(ap, int) : *fmt);
		convert(&out, text, &ap);
	}
	va_end(ap);
	return ((int)out.len);
}

/* Drivers append with sprintf(text, "%s...", text), so a line is made elsewhere first. */
int
busdma_kit_vsnprintf(char *to, size_t size, const char *fmt, va_list ap)
{
	char line[LINE_SIZE];
	int len = format(line, sizeof(line), fmt, ap);

	if (len >= LINE_SIZE)
		return (format(to, size, fmt, ap));
	if (size != 0) {
		size_t kept = MIN((size_t)len, size - 1);

		memcpy(to, line, kept);
		to[kept] = '\0';
	}
	return (len);
}

int
busdma_kit_snprintf(char *to, size_t size, const char *fmt, ...)
{
	va_list ap;

	va_start(ap, fmt);
	int len = vsnprintf(to, size, fmt, ap);
	va_end(ap);
	return (len);
}

/* The output is flushed, since a panic may follow. */
static int
print(const char *name, const char *separator, const char *fmt, va_list ap)
{
	char line[LINE_SIZE];
	int len = vsnprintf(line, sizeof(line), fmt, ap);
	char *longer = len < LINE_SIZE ? NULL : malloc((size_t)len + 1);

	if (longer != NULL)
		vsnprintf(longer, (size_t)len + 1, fmt, ap);
	len = fprintf(stdout, "%s%s%s", name, separator, longer != NULL ? longer : line);
	fflush(stdout);
	free(longer);
	return (len);
}

int
busdma_kit_vprintf(const char *fmt, va_list ap)
{
	return (print("", "", fmt, ap));
}

int
busdma_kit_printf(const char *fmt, ...)
{
	va_list ap;

	va_start(ap, fmt);
	int len = vprintf(fmt, ap);
	va_end(ap);
	return (len);
}

int
busdma_kit_named_printf(const char *name, const char *fmt, ...)
{
	va_list ap;

	va_start(ap, fmt);
	int len = print(name != NULL ? name : "unknown", ": ", fmt, ap);
	va_end(ap);
	return (len);
}

void
busdma_kit_panic(const char *site, const char *fmt, ...)
{
	char text[LINE_SIZE], message[2 * LINE_SIZE];
	va_list ap;

	va_start(ap, fmt);
	vsnprintf(text, sizeof(text), fmt, ap);
	va_end(ap);
	int len = (int)strlen(text);
	/* Drivers often end the text with a newline. */
	snprintf(message, sizeof(message), "%.*s\n  --> %s", len - (len > 0 && text[len - 1] == '\n'), text, site);
	busdma_panic(message);
}

void
busdma_kit_report(const char *kind, const char *site, const char *fmt, ...)
{
	char message[LINE_SIZE];
	va_list ap;

	va_start(ap, fmt);
	vsnprintf(message, sizeof(message), fmt, ap);
	va_end(ap);
	if (busdma_sim_report(kind, message, site) != 0)
		busdma_panic(message);
}
