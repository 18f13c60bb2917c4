/* mbuf(9): allocating and freeing. */
#include <sys/mbuf.h>

#include "private.h"

static MALLOC_DEFINE(M_MBUF, "mbuf", "mbufs");
static MALLOC_DEFINE(M_CLUSTER, "mbuf cluster", "mbufs' buffers");

_Static_assert(sizeof(struct mbuf) <= MSIZE, "an mbuf must not cross a page");

static void
attach_buffer(struct mbuf *m, struct m_ext ext, int flags)
{
	m->m_ext = ext;
	m->m_data = ext.ext_buf;
	m->m_flags |= M_EXT | flags;
}

void
m_extadd(struct mbuf *m, char *buf, u_int size, m_ext_free_t *release, void *arg1, void *arg2,
    int flags, int type)
{
	attach_buffer(m, (struct m_ext){ buf, size, type, release, arg1, arg2 }, flags);
}

/* `how` may be M_SURE. */
void *
busdma_kit_m_cljget(struct mbuf *m, int how, int size, const char *site)
{
	KASSERT(size == MCLBYTES || size == MJUMPAGESIZE || size == MJUM9BYTES || size == MJUM16BYTES,
	    ("%s: there is no cluster of %d bytes", site, size));
	KASSERT(m != NULL && (m->m_flags & M_EXT) == 0, ("%s: a cluster needs an mbuf with none", site));
	char *buf = busdma_kit_malloc(1, (size_t)size, M_CLUSTER, how, site);
	if (buf != NULL)
		attach_buffer(m, (struct m_ext){ buf, (u_int)size, EXT_CLUSTER, NULL, NULL, NULL }, 0);
	return (buf);
}

struct mbuf *
busdma_kit_m_get(int how, short type, int flags, int size, const char *site)
{
	struct mbuf *m = busdma_kit_malloc(1, sizeof(*m), M_MBUF, how, site);

	if (m == NULL)
		return (NULL);
	/* The data is left as it is, so that sending it unset is seen. */
	memset(m, 0, offsetof(struct mbuf, m_dat));
	m->m_data = m->m_dat;
	m->m_flags = flags;
	m->m_type = type;
	/* To the caller the two are one allocation, so only the first can fail. */
	if (size != 0)
		busdma_kit_m_cljget(m, M_SURE, size, site);
	return (m);
}

struct mbuf *
busdma_kit_m_free(struct mbuf *m, const char *site)
{
	busdma_kit_assert_live(m, M_MBUF, site);
	struct mbuf *next = m->m_next;
	if ((m->m_flags & M_EXT) != 0 && m->m_ext.ext_type == EXT_CLUSTER)
		busdma_kit_release(m->m_ext.ext_buf, M_CLUSTER, site);
	else if ((m->m_flags & M_EXT) != 0 && m->m_ext.ext_free != NULL)
		m->m_ext.ext_free(m);
	busdma_kit_release(m, M_MBUF, site);
	return (next);
}

void
busdma_kit_m_freem(struct mbuf *m, const char *site)
{
	while (m != NULL)
		m = busdma_kit_m_free(m, site);
}
