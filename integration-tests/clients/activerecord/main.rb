# A blog on ActiveRecord. Takes the URL of an empty database.
require "active_record"

ActiveRecord::Base.establish_connection(ARGV.fetch(0))
ActiveRecord::Migration.verbose = false

class Author < ActiveRecord::Base
  has_many :posts, dependent: :delete_all
end

class Post < ActiveRecord::Base
  belongs_to :author
end

def db = ActiveRecord::Base.connection

def check(label, got, expected)
  puts "#{label}: #{got.inspect}"
  raise "#{label}: expected #{expected.inspect}" unless got == expected
end

def failure(&block)
  ActiveRecord::Base.transaction(requires_new: true, &block)
  nil
rescue ActiveRecord::ActiveRecordError => e
  e.class
end

def in_another_session(&block)
  Thread.new { ActiveRecord::Base.connection_pool.with_connection(&block) }.value
end

# The migrator holds a session-level advisory lock, on a connection of its own.
migrations = ActiveRecord::MigrationContext.new(File.join(__dir__, "migrate"), db.schema_migration)
migrations.migrate
migrations.rollback
check "rolled back", migrations.current_version, 1
migrations.migrate
check "migrated", migrations.current_version, 2
check "lock", db.get_advisory_lock(42), true
check "lock is held", in_another_session { |other| other.get_advisory_lock(42) }, false
check "unlock", db.release_advisory_lock(42), true

ada = Author.create!(name: "Ada", links: { "home" => "a => b" }).reload
check "defaults", [ada.id[14], (Time.now - ada.seen_at).abs < 600], ["4", true]
check "hstore", ada.links, { "home" => "a => b" }
post = ada.posts.create!(headline: "Ünïcode", history: %w[draft published], meta: { words: 3 })
check "enum array", [post.id, post.reload.history], [1, %w[draft published]]
rows = (2..120).map { |n| { author_id: ada.id, headline: "Post #{n}", views: n, tags: ["t#{n % 4}"] } }
check "insert_all", Post.insert_all!(rows).rows.flatten == (2..120).to_a, true
Author.upsert_all([{ name: "Ada", links: {} }, { name: "Bob", links: {} }], unique_by: :name)
check "upsert_all", Author.order(:name).pluck(:name, :links), [["Ada", {}], ["Bob", {}]]

Post.transaction do
  post.update!(status: "published")
  check "unique", failure { Author.create!(name: "Ada") }, ActiveRecord::RecordNotUnique
  check "foreign key", failure { ada.delete }, ActiveRecord::InvalidForeignKey
  check "check", failure { Post.update_all(views: -1) }, ActiveRecord::StatementInvalid
  Post.update_counters(post.id, views: 5)
end
check "optimistic lock", failure { post.update!(headline: "Late") }, ActiveRecord::StaleObjectError
Post.transaction do
  Post.create!(author_id: ada.id)
  raise ActiveRecord::Rollback
end
check "gap", Post.transaction(isolation: :serializable) { Post.create!(author_id: ada.id).id }, 122

check "group", Post.group(:status).order(:status).count, { "draft" => 120, "published" => 1 }
check "json", Post.where("meta @> ?", { words: 3 }.to_json).pluck(:headline), ["Ünïcode"]
check "array", Post.where("? = ANY(tags)", "t1").sum(:views), 1769
check "batches", Post.find_in_batches(batch_size: 50).map(&:size), [50, 50, 21]
check "join", Author.eager_load(:posts).order(:name).map { |each| each.posts.size }, [121, 0]

publish = lambda do
  draft = Post.where(status: "draft").lock("FOR UPDATE SKIP LOCKED").first
  draft.update!(status: "published")
  draft.id
end
Post.transaction do
  check "first worker", publish.call, 2
  check "second worker", in_another_session { Post.transaction(&publish) }, 3
end

# As Action Cable does.
db.execute("LISTEN feed")
in_another_session { |other| other.transaction { other.execute("NOTIFY feed, 'new post'") } }
heard = nil
db.raw_connection.wait_for_notify(120) { |channel, _, payload| heard = [channel, payload] }
check "notification", heard, ["feed", "new post"]

# As loading fixtures does.
db.insert_fixtures_set({ "posts" => [{ "id" => 500, "author_id" => ada.id }] }, ["posts"])
db.reset_pk_sequence!("posts")
check "after fixtures", [Post.create!(author_id: ada.id).id, Post.count], [501, 2]

db.reset!
ActiveRecord::SchemaDumper.dump(db, $stdout)
