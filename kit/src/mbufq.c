/* mbuf(9)'s queues of packets. */
#include <sys/mbuf.h>

bool
mbufq_full(const struct mbufq *queue)
{
	return (queue->mq_maxlen > 0 && queue->mq_len >= queue->mq_maxlen);
}

int
mbufq_enqueue(struct mbufq *queue, struct mbuf *m)
{
	if (mbufq_full(queue))
		return (ENOBUFS);
	m->m_nextpkt = NULL;
	*(queue->mq_len++ == 0 ? &queue->mq_first : &queue->mq_last->m_nextpkt) = m;
	queue->mq_last = m;
	return (0);
}

void
mbufq_prepend(struct mbufq *queue, struct mbuf *m)
{
	m->m_nextpkt = queue->mq_first;
	queue->mq_first = m;
	if (queue->mq_len++ == 0)
		queue->mq_last = m;
}

struct mbuf *
mbufq_dequeue(struct mbufq *queue)
{
	struct mbuf *m = queue->mq_first;

	if (m == NULL)
		return (NULL);
	queue->mq_first = m->m_nextpkt;
	m->m_nextpkt = NULL;
	if (--queue->mq_len == 0)
		queue->mq_last = NULL;
	return (m);
}

struct mbuf *
mbufq_flush(struct mbufq *queue)
{
	struct mbuf *first = queue->mq_first;

	mbufq_init(queue, queue->mq_maxlen);
	return (first);
}

void
mbufq_drain(struct mbufq *queue)
{
	while (!mbufq_empty(queue))
		m_freem(mbufq_dequeue(queue));
}
