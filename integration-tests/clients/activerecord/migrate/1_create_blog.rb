class CreateBlog < ActiveRecord::Migration[6.1]
  def change
    enable_extension "pgcrypto"
    enable_extension "hstore"
    reversible do |direction|
      direction.up { execute "CREATE TYPE status AS ENUM ('draft', 'published')" }
      direction.down { execute "DROP TYPE status" }
    end
    create_table :authors, id: :uuid do |t|
      t.string :name, null: false, index: { unique: true }
      t.hstore :links
      t.datetime :seen_at, default: -> { "CURRENT_TIMESTAMP" }
    end
    create_table :posts, comment: "What authors wrote" do |t|
      t.references :author, type: :uuid, null: false, foreign_key: true
      t.string :title
      t.integer :views, default: 0
      t.string :tags, array: true, default: []
      t.jsonb :meta, default: {}
      t.integer :lock_version, default: 0
      t.check_constraint "views >= 0", name: "views_counted"
    end
  end
end
