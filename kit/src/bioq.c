/* bioq(9). */
#include <sys/bio.h>

void
bioq_insert_head(struct bio_queue_head *head, struct bio *bio)
{
	TAILQ_INSERT_HEAD(&head->queue, bio, bio_queue);
}

void
bioq_insert_tail(struct bio_queue_head *head, struct bio *bio)
{
	TAILQ_INSERT_TAIL(&head->queue, bio, bio_queue);
}

void
bioq_remove(struct bio_queue_head *head, struct bio *bio)
{
	TAILQ_REMOVE(&head->queue, bio, bio_queue);
}

struct bio *
bioq_takefirst(struct bio_queue_head *head)
{
	struct bio *bio = bioq_first(head);

	if (bio != NULL)
		bioq_remove(head, bio);
	return (bio);
}

void
bioq_flush(struct bio_queue_head *head, const struct devstat *statistics, int error)
{
	for (struct bio *bio; (bio = bioq_takefirst(head)) != NULL;)
		biofinish(bio, statistics, error);
}
