/* sbuf(9). */
#include <sys/sbuf.h>

#include <ctype.h>

static int
how(int flags)
{
	return ((flags & SBUF_NOWAIT) != 0 ? M_NOWAIT : M_WAITOK);
}

struct sbuf *
busdma_kit_sbuf_new(struct sbuf *s, char *buf, int size, int flags, const char *site)
{
	struct sbuf new = { .s_buf = buf, .s_size = size, .s_flags = flags, .s_owns_buf = buf == NULL,
		.s_owns_self = s == NULL };

	if (new.s_owns_buf) {
		new.s_size = imax(size, 1);
		new.s_buf = busdma_kit_malloc(1, (size_t)new.s_size, M_TEMP, how(flags), site);
		if (new.s_buf == NULL)
			return (NULL);
	}
	if (new.s_owns_self && (s = busdma_kit_malloc(1, sizeof(*s), M_TEMP, how(flags), site)) == NULL) {
		new.s_owns_self = false;
		sbuf_delete(&new);
		return (NULL);
	}
	new.s_buf[0] = '\0';
	*s = new;
	return (s);
}

void
sbuf_delete(struct sbuf *s)
{
	if (s->s_owns_buf)
		free(s->s_buf, M_TEMP);
	if (s->s_owns_self)
		free(s, M_TEMP);
}

static void
extend(struct sbuf *s, int size)
{
	char *buf = malloc((size_t)size, M_TEMP, how(s->s_flags));

	if (buf == NULL)
		return;
	memcpy(buf, s->s_buf, (size_t)s->s_len + 1);
	if (s->s_owns_buf)
		free(s->s_buf, M_TEMP);
	s->s_buf = buf;
	s->s_size = size;
	s->s_owns_buf = true;
}

int
sbuf_vprintf(struct sbuf *s, const char *fmt, va_list ap)
{
	if (s->s_error != 0)
		return (-1);
	int end = s->s_len + vsnprintf(NULL, 0, fmt, ap);
	if (end >= s->s_size && (s->s_flags & SBUF_AUTOEXTEND) != 0)
		extend(s, 2 * end);
	vsnprintf(s->s_buf + s->s_len, (size_t)(s->s_size - s->s_len), fmt, ap);
	s->s_len = imin(end, s->s_size - 1);
	s->s_error = end == s->s_len ? 0 : ENOMEM;
	return (s->s_error == 0 ? 0 : -1);
}

int
sbuf_printf(struct sbuf *s, const char *fmt, ...)
{
	va_list ap;

	va_start(ap, fmt);
	int result = sbuf_vprintf(s, fmt, ap);
	va_end(ap);
	return (result);
}

int
sbuf_bcat(struct sbuf *s, const void *bytes, size_t len)
{
	for (size_t i = 0; i < len; i++)
		sbuf_putc(s, ((const u_char *)bytes)[i]);
	return (s->s_error == 0 ? 0 : -1);
}

void
sbuf_clear(struct sbuf *s)
{
	s->s_len = s->s_error = 0;
	s->s_buf[0] = '\0';
}

int
sbuf_trim(struct sbuf *s)
{
	while (s->s_error == 0 && s->s_len > 0 && isspace((u_char)s->s_buf[s->s_len - 1]))
		s->s_buf[--s->s_len] = '\0';
	return (s->s_error == 0 ? 0 : -1);
}
