/* mbuf(9): allocating and freeing. */
#include <sys/mbuf.h>

#include "private.h"

static MALLOC_DEFINE(M_MBUF, "mbuf", "mbufs");

#define CLUSTER(type, size) { type, { .uz_type = { "mbuf cluster", .ks_contiguous = true }, .uz_size = size } }
static struct cluster {
	int type;
	struct uma_zone zone;
} clusters[] = { CLUSTER(EXT_CLUSTER, MCLBYTES), CLUSTER(EXT_JUMBOP, MJUMPAGESIZE),
	CLUSTER(EXT_JUMBO9, MJUM9BYTES), CLUSTER(EXT_JUMBO16, MJUM16BYTES) };

_Static_assert(sizeof(struct mbuf) <= MSIZE, "an mbuf must not cross a page");

void
m_extadd(struct mbuf *m, char *buf, u_int size, m_ext_free_t *release, void *arg1, void *arg2,
    int flags, int type)
{
	m->m_ext = (struct m_ext){ buf, size, type, release, arg1, arg2 };
	m->m_data = buf;
	m->m_flags |= M_EXT | flags;
}

/* NULL for a buffer of a driver's own. */
static const struct cluster *
cluster_of_type(int type)
{
	for (size_t i = 0; i < nitems(clusters); i++) {
		if (clusters[i].type == type)
			return (&clusters[i]);
	}
	return (NULL);
}

static struct cluster *
cluster_of_size(int size, const char *site)
{
	for (size_t i = 0; i < nitems(clusters); i++) {
		if (clusters[i].zone.uz_size == (size_t)size)
			return (&clusters[i]);
	}
	panic("%s: there is no cluster of %d bytes", site, size);
}

int
m_gettype(int size)
{
	return (cluster_of_size(size, "m_gettype()")->type);
}

uma_zone_t
m_getzone(int size)
{
	return (&cluster_of_size(size, "m_getzone()")->zone);
}

void
m_cljset(struct mbuf *m, void *buf, int type)
{
	const struct cluster *cluster = cluster_of_type(type);

	KASSERT(cluster != NULL, ("m_cljset() is given %d, which is no cluster's type", type));
	m_extadd(m, buf, (u_int)cluster->zone.uz_size, NULL, NULL, NULL, 0, type);
}

/* `how` may be M_SURE. */
void *
busdma_kit_m_cljget(struct mbuf *m, int how, int size, const char *site)
{
	const struct cluster *cluster = cluster_of_size(size, site);

	KASSERT(m == NULL || (m->m_flags & M_EXT) == 0, ("%s: the mbuf has a cluster already", site));
	char *buf = busdma_kit_malloc(1, (size_t)size, &cluster->zone.uz_type, how, site);
	if (buf != NULL && m != NULL)
		m_cljset(m, buf, cluster->type);
	return (buf);
}

int
m_init(struct mbuf *m, int how __unused, short type, int flags)
{
	/* The data is left as it is, so that sending it unset is seen. */
	memset(m, 0, offsetof(struct mbuf, m_dat));
	m->m_data = m->m_dat;
	m->m_flags = flags;
	m->m_type = type;
	return (0);
}

struct mbuf *
busdma_kit_m_get(int how, short type, int flags, int size, const char *site)
{
	struct mbuf *m = busdma_kit_malloc(1, sizeof(*m), M_MBUF, how, site);

	if (m == NULL)
		return (NULL);
	m_init(m, how, type, flags);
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
	const struct cluster *cluster = (m->m_flags & M_EXT) != 0 ? cluster_of_type(m->m_ext.ext_type) : NULL;
	if (cluster != NULL)
		busdma_kit_release(m->m_ext.ext_buf, &cluster->zone.uz_type, site);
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
