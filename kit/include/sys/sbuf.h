/* sbuf(9): building a string. */
#ifndef BUSDMA_KIT_SYS_SBUF_H
#define BUSDMA_KIT_SYS_SBUF_H

#include <sys/malloc.h>

/* The fields are the kit's. */
struct sbuf {
	char *s_buf;
	int s_size, s_len, s_error, s_flags;
	bool s_owns_buf, s_owns_self;
};

#define SBUF_FIXEDLEN 0x0
#define SBUF_AUTOEXTEND 0x1
#define SBUF_INCLUDENUL 0x2
#define SBUF_NOWAIT 0x8

struct sbuf *busdma_kit_sbuf_new(struct sbuf *s, char *buf, int size, int flags, const char *site);
#define sbuf_new(...) busdma_kit_sbuf_new(__VA_ARGS__, BUSDMA_SITE)
#define sbuf_new_auto() sbuf_new(NULL, NULL, 0, SBUF_AUTOEXTEND)
#define sbuf_new_for_sysctl(s, buf, size, req) sbuf_new(s, buf, size, SBUF_AUTOEXTEND)
void sbuf_delete(struct sbuf *s);

/* 0, or -1 once anything has failed to fit. */
int sbuf_vprintf(struct sbuf *s, const char *fmt, va_list ap);
int sbuf_printf(struct sbuf *s, const char *fmt, ...);
#define sbuf_cat(s, text) sbuf_printf(s, "%s", text)
#define sbuf_putc(s, character) sbuf_printf(s, "%c", character)
int sbuf_bcat(struct sbuf *s, const void *bytes, size_t len);
#define sbuf_cpy(s, text) (sbuf_clear(s), sbuf_cat(s, text))
void sbuf_clear(struct sbuf *s);
/* Takes white space off the end. */
int sbuf_trim(struct sbuf *s);
/* The bytes, on one line. The flags, which ask for columns, are ignored. */
#define sbuf_hexdump(s, bytes, len, heading, flags) \
	((void)sbuf_printf(s, "%s%*D\n", (heading) == NULL ? "" : (heading), (int)(len), bytes, " "))
#define sbuf_putbuf(s) ((void)printf("%s", sbuf_data(s)))

/* The string is always terminated, so finishing only tells of an error. */
static inline int
sbuf_finish(const struct sbuf *s)
{
	return (s->s_error);
}
#define sbuf_error(s) ((s)->s_error)
#define sbuf_data(s) ((s)->s_buf)
#define sbuf_len(s) ((s)->s_error != 0 ? -1 : (s)->s_len + (((s)->s_flags & SBUF_INCLUDENUL) != 0))

#endif
