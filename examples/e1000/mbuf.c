#include <stdlib.h>

#include "if_em.h"

struct mbuf *
m_alloc(int len)
{
	struct mbuf *m = malloc(sizeof(*m));
	char *cluster = aligned_alloc(MCLBYTES, MCLBYTES);

	if (m == NULL || cluster == NULL) {
		free(cluster);
		free(m);
		return (NULL);
	}
	*m = (struct mbuf){ .m_data = cluster, .m_len = len, .m_flags = M_PKTHDR, .m_pkthdr.len = len };
	return (m);
}

void
m_freem(struct mbuf *m)
{
	while (m != NULL) {
		struct mbuf *next = m->m_next;

		free(m->m_data);
		free(m);
		m = next;
	}
}
