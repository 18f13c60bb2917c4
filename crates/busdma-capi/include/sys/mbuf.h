/* A plain mbuf, for programs that have none of their own. The program allocates it. */
#ifndef BUSDMA_SYS_MBUF_H
#define BUSDMA_SYS_MBUF_H

#define M_PKTHDR 0x2
#define MCLBYTES 2048

struct pkthdr {
	int len;
};

struct mbuf {
	struct mbuf *m_next;
	struct mbuf *m_nextpkt;
	char *m_data;
	int m_len;
	int m_flags;
	struct pkthdr m_pkthdr;
};

#define mtod(m, type) ((type)((m)->m_data))

#endif
